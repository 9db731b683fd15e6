"""What a result is: its variables, their legends, and the record of its call and fit."""
