"""What a fit returns, and functions and tables of it."""
