"""What a cell of a study is: its prior, its metrics, its status, and how it is solved."""
