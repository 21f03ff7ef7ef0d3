"""The estimators. Those of `fit` leave the estimates in the model, and return an `Outcome`."""
