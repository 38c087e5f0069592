"""Many subjects: batch runs, alignment, the atlas, and segmentation by an atlas."""
