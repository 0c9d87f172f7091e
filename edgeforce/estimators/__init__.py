"""Force estimators, one method a file. They do no I/O."""
