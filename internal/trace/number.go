package trace

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var (
	// 4,096 and 4.096 are each four thousand in some countries and about four in others.
	ambiguous = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	exponent  = regexp.MustCompile(`^(\d+)(?:[.,](\d+))?[eE]\+?(\d{1,2})$`)
	// A whole number, in groups or not, and perhaps a fraction of zeros. The first submatch has its digits.
	wholeNumbers = []*regexp.Regexp{
		regexp.MustCompile(`^(\d+)(?:[.,]0+)?$`),
		regexp.MustCompile(`^([1-9]\d{0,2}(?:,\d{3})+)(?:\.0+)?$`),
		regexp.MustCompile(`^([1-9]\d?(?:,\d{2})+,\d{3})(?:\.0+)?$`), // lakhs and crores
		regexp.MustCompile(`^([1-9]\d{0,2}(?:\.\d{3})+)(?:,0+)?$`),
		regexp.MustCompile(`^([1-9]\d{0,2}(?:[\p{Zs}'’]\d{3})+)(?:[.,]0+)?$`),
	}
	notDigit = regexp.MustCompile(`\D`)
)

// parseNumber reads a whole number from 0 to limit. Its errors complete a sentence whose subject is the text.
func parseNumber(text string, limit int64) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 0 {
		var digits string
		if digits, err = plainDigits(text); err != nil {
			return 0, err
		}
		n, err = strconv.ParseInt(digits, 10, 64)
	}
	if err != nil || n > limit {
		return 0, fmt.Errorf("is over the limit of %d", limit)
	}
	return n, nil
}

func plainDigits(text string) (string, error) {
	switch {
	case text == "":
		return "", errors.New("is empty")
	case strings.HasPrefix(text, "-"), strings.HasPrefix(text, "−"):
		return "", errors.New("is negative")
	case ambiguous.MatchString(text):
		return "", errors.New("is ambiguous, as its mark may set off thousands or decimals: write plain digits")
	}
	if match := exponent.FindStringSubmatch(text); match != nil {
		whole, fraction := match[1], match[2]
		shift, err := strconv.Atoi(match[3])
		if err != nil || shift > len(fraction) { // a spreadsheet saves 2147418112 as 2.15E+09
			return "", errors.New("has an exponent and may have lost digits: save the column as plain digits")
		}
		if strings.Trim(fraction[shift:], "0") == "" {
			return whole + fraction[:shift], nil
		}
	}
	for _, form := range wholeNumbers {
		if match := form.FindStringSubmatch(text); match != nil {
			return notDigit.ReplaceAllString(match[1], ""), nil
		}
	}
	return "", errors.New("is not a whole decimal number")
}
