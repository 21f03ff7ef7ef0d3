# Add --covariates FILE: its series join the factors in one VAR.
model:
  name: yields-macro
