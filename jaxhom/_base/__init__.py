"""Private helpers that know nothing of mechanics. Any layer may import them; they import no layer."""
