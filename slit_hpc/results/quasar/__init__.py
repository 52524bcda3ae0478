"""A quasar's images, time delays and distances."""
