"""What is done with a fitted model: scores, alignment, reports, export and input design."""
