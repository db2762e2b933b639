"""Self-contained HTML reports, made from what is in a folder. Nothing here needs torch."""
