"""What users see of a results file: the verdict, the table, the report and the explorer."""
