"""Closed forms, for a model that proves affine in Gaussian latents."""
