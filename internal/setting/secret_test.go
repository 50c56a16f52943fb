package setting

import (
	"math/rand/v2"
	"testing"
)

func TestARandomSecretIsNoMistake(t *testing.T) {
	const upper, lower, digits = "ABCDEFGHIJKLMNOPQRSTUVWXYZ", "abcdefghijklmnopqrstuvwxyz", "0123456789"
	random := rand.New(rand.NewPCG(1, 2))
	for _, alphabet := range []string{
		digits + "abcdef", digits + "ABCDEF", upper + "234567", upper + lower + digits + "+/", upper + lower + digits + "-_",
		upper + lower + digits + "!@#$%^&*()_-.:<>[]",
	} {
		for range 5000 {
			value := make([]byte, MinSecretLength+random.IntN(33))
			for i := range value {
				value[i] = alphabet[random.IntN(len(alphabet))]
			}
			if mistake := Mistake(string(value)); mistake != "" {
				t.Errorf("%s %s", value, mistake)
			}
		}
	}
	for _, phrase := range []string{"file under horse battery staple please", "envious-horse-battery-staple-correct", "correct_horse_battery_staple_and_more"} {
		if mistake := Mistake(phrase); mistake != "" {
			t.Errorf("%s %s", phrase, mistake)
		}
	}
}
