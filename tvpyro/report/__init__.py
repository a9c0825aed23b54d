"""Text, HTML and plots of plain results. Nothing here computes a distance."""
