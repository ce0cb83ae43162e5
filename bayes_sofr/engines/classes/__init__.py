"""What "laplace" and "nuts" do for classes that separate, where the mode is a poor guide."""
