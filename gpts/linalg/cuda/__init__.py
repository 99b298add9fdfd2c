"""The backend of CUDA devices: Triton kernels."""
