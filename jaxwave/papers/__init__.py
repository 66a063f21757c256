"""The five papers, redrawn and checked. Each one's file uses only the public interface."""
