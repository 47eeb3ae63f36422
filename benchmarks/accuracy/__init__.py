"""The benchmarks of the default model. `__main__` lists the parts."""
