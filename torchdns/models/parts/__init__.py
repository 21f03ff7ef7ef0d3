"""What the models are assembled from."""
