"""Reading tables as engineers save them."""
