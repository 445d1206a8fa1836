"""What plots have in common, the plot of residuals, and the line that shows progress."""
