"""What a fit returns: statistics, tests, tables, predictions and plots."""
