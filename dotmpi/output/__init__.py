"""What a run leaves behind: the result, the summary, the report and the pictures."""
