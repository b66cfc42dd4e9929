"""What people look at: TensorBoard, pictures, summaries, and the page of a sweep."""
