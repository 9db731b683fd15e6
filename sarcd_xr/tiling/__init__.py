"""The one engine that maps an array function over overlapping tiles."""
