"""The Gaussian filter that integrates drift out, and the paths that it leaves likely."""
