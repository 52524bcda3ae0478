"""From the pixels to a lens in the right basin, by one search over scenes.

A view is a square around the lens, binned to about 0.1″. Its objects are its peaks of light, and
a field holds the views of all bands with their objects (`census`). A scene gives each object a
role, and has masses and a source of a few clumps (`scene`). A casting says which masses may be
tried: those that the field's galaxies suggest, or a job's own. `scene_search` proposes, fits and
changes scenes, and `judge` compares the closest with a pixelated source.

For `init`, `first_look` and `quasar_look` run that search on raw images, and `cleaning` then masks
or models each object. A hit is a possible cosmic ray.
"""
