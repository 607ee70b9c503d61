"""The first page of a design's report, in the words of a clinical team."""
