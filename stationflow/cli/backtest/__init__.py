"""`backtest`: the incidents that files would have raised."""
