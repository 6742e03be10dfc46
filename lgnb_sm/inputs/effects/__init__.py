"""Effects as the user gives them: their labels, their rows and their place in a formula."""
