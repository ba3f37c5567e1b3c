# A data set of your own, with no equation behind it. Name it with data.path=FILE.
name: data
