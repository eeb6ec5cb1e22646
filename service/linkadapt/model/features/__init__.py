"""A predictor's inputs. Training and serving share them."""
