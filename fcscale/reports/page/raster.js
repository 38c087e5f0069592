"use strict";
// Draws streamlines into a canvas with a depth buffer, and remembers which one is at each pixel.
// It needs no WebGL, which remote desktops and login nodes often lack.
const POINTS = 21;

class Raster {
  constructor(canvas) {
    this.canvas = canvas;
    this.context = canvas.getContext("2d");
  }

  // `view` has `axes` (right, up and towards the eye, in RAS), `zoom`, `shift` and `reach`.
  begin(view) {
    this.density = Math.min(Math.max(devicePixelRatio, 1.5), 2);
    const width = Math.max(Math.round(this.canvas.clientWidth * this.density), 1);
    const height = Math.max(Math.round(this.canvas.clientHeight * this.density), 1);
    if (!this.image || this.image.width !== width || this.image.height !== height) {
      this.image = new ImageData((this.canvas.width = width), (this.canvas.height = height));
      this.pixels = new Uint32Array(this.image.data.buffer);
      this.depths = new Float32Array(width * height);
      this.owners = new Int32Array(width * height);
    }
    this.pixels.fill(0xff140e0b);
    this.depths.fill(-Infinity);
    this.owners.fill(-1);
    this.view = view;
    this.scale = (0.45 * Math.min(width, height) * view.zoom) / view.reach;
  }

  // `colour` is red, green and blue, or null for each step's direction. `lift` brings it forward.
  line(points, row, owner, colour, light, thick, lift) {
    const { pixels, depths, owners, scale } = this;
    const { width, height } = this.image;
    const { axes: [right, up, eye], shift, reach } = this.view;
    let u0 = 0, v0 = 0, d0 = 0;
    for (let point = 0, at = row * POINTS * 3; point < POINTS; point++, at += 3) {
      const x = points[at], y = points[at + 1], z = points[at + 2];
      const u1 = width / 2 + shift[0] * this.density + scale * (x * right[0] + y * right[1] + z * right[2]);
      const v1 = height / 2 + shift[1] * this.density - scale * (x * up[0] + y * up[1] + z * up[2]);
      const d1 = (x * eye[0] + y * eye[1] + z * eye[2]) / reach;
      const outside = Math.max(u0, u1) < 0 || Math.min(u0, u1) > width || Math.max(v0, v1) < 0 || Math.min(v0, v1) > height;
      if (point > 0 && !outside) {
        let r = Math.abs(x - points[at - 3]), g = Math.abs(y - points[at - 2]), b = Math.abs(z - points[at - 1]);
        const unit = 225 / (Math.sqrt(r * r + g * g + b * b) || 1);
        r = colour ? colour[0] : 30 + r * unit;
        g = colour ? colour[1] : 30 + g * unit;
        b = colour ? colour[2] : 30 + b * unit;
        const shade = light * Math.min(Math.max(0.7 + 0.45 * d1, lift ? 0.9 : 0.25), 1);
        const pixel = 0xff000000 | ((b * shade) << 16) | ((g * shade) << 8) | (r * shade);
        const steep = Math.abs(v1 - v0) > Math.abs(u1 - u0);
        const steps = Math.ceil(Math.abs(steep ? v1 - v0 : u1 - u0)) || 1;
        const du = (u1 - u0) / steps, dv = (v1 - v0) / steps, dd = (d1 - d0) / steps, across = steep ? 1 : width;
        for (let step = 0, u = u0, v = v0, d = d0 + lift; step <= steps; step++, u += du, v += dv, d += dd) {
          if (u < 0 || v < 0 || u >= width - thick || v >= height - thick) continue;
          for (let side = 0, index = (v | 0) * width + (u | 0); side < thick; side++, index += across) {
            if (d > depths[index]) {
              depths[index] = d;
              pixels[index] = pixel;
              owners[index] = owner;
            }
          }
        }
      }
      u0 = u1, v0 = v1, d0 = d1;
    }
  }

  // Shows the picture, with a letter at each end of the axes that lie across the screen.
  end() {
    const { context, density } = this;
    const { width, height } = this.image;
    const [right, up] = this.view.axes;
    context.putImageData(this.image, 0, 0);
    Object.assign(context, { font: `600 ${14 * density}px sans-serif`, textAlign: "center", textBaseline: "middle", fillStyle: "#e4e8f0" });
    ["LR", "PA", "IS"].forEach((letters, axis) => {
      if (Math.hypot(right[axis], up[axis]) < 0.3) return;
      const out = Math.min((width / 2 - 14 * density) / Math.abs(right[axis]), (height / 2 - 14 * density) / Math.abs(up[axis]));
      [-out, out].forEach((far, end) => context.fillText(letters[end], width / 2 + far * right[axis], height / 2 - far * up[axis]));
    });
  }

  // The owner of the drawn pixel nearest to a place in CSS pixels, or -1.
  pick(x, y) {
    const { width, height } = this.image;
    const u = Math.round(x * this.density), v = Math.round(y * this.density), radius = Math.round(6 * this.density);
    let found = -1, least = Infinity;
    for (let j = Math.max(v - radius, 0); j <= Math.min(v + radius, height - 1); j++) {
      for (let i = Math.max(u - radius, 0); i <= Math.min(u + radius, width - 1); i++) {
        const distance = Math.hypot(i - u, j - v);
        if (this.owners[j * width + i] >= 0 && distance < least) [found, least] = [this.owners[j * width + i], distance];
      }
    }
    return found;
  }
}
