"""The evidence of rival models of the same pixels."""
