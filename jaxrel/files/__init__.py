"""Read inspection lists, tables and study files, and write the files of a result folder."""
