"""Sentences, vocabularies, file formats and named datasets."""
