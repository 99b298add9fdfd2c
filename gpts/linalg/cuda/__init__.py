"""The backend of CUDA devices: Triton kernels."""

#: One program takes a whole series of up to this many points, with up to this many gaps.
FUSED_LENGTH, FUSED_GAPS = 512, 64
