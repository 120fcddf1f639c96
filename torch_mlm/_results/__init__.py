"""What a run leaves behind, and the formats in which that is stored."""
