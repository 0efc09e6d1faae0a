"""The rows that the accuracy table and the slow tests share, and how they are measured."""
