"""Design spaces, gradient search and subset selection."""
