"""A report's figures, as Plotly specifications."""
