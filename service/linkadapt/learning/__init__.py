"""What is learnt of UEs and cells: the forecasts, the outer loop, and the budget that they make."""
