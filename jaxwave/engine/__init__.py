"""From a model, its settings and a plan to a record, on whichever backend suits."""
