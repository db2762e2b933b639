"""The public distributions over trees: the chart as a layer in someone else's network."""
