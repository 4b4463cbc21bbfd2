"""What describes a fit: tables, scores, checks and the summary."""
