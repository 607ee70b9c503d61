"""What is done to the subjects: arms, doses and the schedules that they make."""
