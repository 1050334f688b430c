"""The leaderboard, figures and page of a comparison at equal cost."""
