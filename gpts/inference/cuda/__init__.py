"""The search and the kernels' factors on CUDA devices. Importing its modules imports Triton."""
