"""Works out which interval of time each row of a table covers."""
