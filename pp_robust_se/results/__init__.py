"""What an estimate gives: `Result`, `SeriesResult` and the tables."""
