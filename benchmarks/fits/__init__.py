"""`fit`: its accuracy and its speed, beside what people run today."""
