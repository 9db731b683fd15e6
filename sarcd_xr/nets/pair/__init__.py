"""Networks that learn a pair's changes from that pair alone, through pseudo-labels."""
