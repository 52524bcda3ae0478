"""The paper's hybrid procedure: from a starlet source to Sérsic and shapelet components."""
