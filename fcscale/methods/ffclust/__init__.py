"""FFClust (Vázquez et al. 2020): a module per step. `pipeline.run` calls them in order."""
