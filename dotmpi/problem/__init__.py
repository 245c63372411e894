"""From a case's keys and files to the domain, medium, optodes and data that it describes."""
