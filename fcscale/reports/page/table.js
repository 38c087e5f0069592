"use strict";
// Sorts the table of subjects by the heading that is clicked. Blank cells stay last.
for (const heading of document.querySelectorAll("#subjects th")) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const key = (row) => row.cells[heading.cellIndex].dataset.value ?? row.cells[heading.cellIndex].textContent;
    const order = heading.classList.contains("number") ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
    const body = document.querySelector("#subjects tbody");
    const rows = [...body.rows].sort((a, b) => (key(a) === "") - (key(b) === "") || sign * order(key(a), key(b)));
    for (const row of rows) body.append(row);
  });
}
