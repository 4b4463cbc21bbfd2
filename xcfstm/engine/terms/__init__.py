"""The summands of eq. 2. Each module holds one kind: its fit, its evaluation and its replay."""
