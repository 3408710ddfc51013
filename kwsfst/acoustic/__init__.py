"""Audio, features, dynamic time warping and the embedded recogniser."""
