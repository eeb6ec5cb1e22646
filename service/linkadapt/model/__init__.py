"""A model bundle: manifest, features, ONNX predictors and the CER table."""
