"""Jobs that judge a bundle on channels and codes that it has not seen."""
