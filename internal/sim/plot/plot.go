// Package plot draws line charts as SVG. A plotting library would put megabytes
// of fonts into the program that every daemon runs.
package plot

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"strconv"
	"strings"
)

// Chart is some series on two axes.
type Chart struct {
	Title  string
	X, Y   Axis
	Series []Series
	// Steps holds each value until the next point.
	Steps bool
}

// Axis starts at 0, or at a power of ten if it is logarithmic.
type Axis struct {
	Label string
	Log   bool
}

// Series is a line.
type Series struct {
	Name   string
	Points []Point
}

// Point must be above 0 on a logarithmic axis, and not below 0 on another.
type Point struct{ X, Y float64 }

// Cumulative returns the distribution of some sorted values.
func Cumulative[T int64 | float64](name string, sorted []T) Series {
	s := Series{Name: name}
	for i, v := range sorted {
		if i == 0 {
			s.Points = append(s.Points, Point{float64(v), 0})
		}
		// Steps of under a pixel would only make the file large.
		last, share := s.Points[len(s.Points)-1], float64(i+1)/float64(len(sorted))
		if i+1 == len(sorted) || sorted[i+1] != v && (share-last.Y > 0.004 || float64(v) > 1.1*last.X) {
			s.Points = append(s.Points, Point{float64(v), share})
		}
	}
	return s
}

// The frame of the data, in pixels.
const (
	width, height            = 560, 360
	left, right, top, bottom = 64, 536, 72, 312
)

// SVG returns the chart as a file.
func (c Chart) SVG() []byte {
	var svg bytes.Buffer
	text := func(x, y float64, attributes, content string) {
		fmt.Fprintf(&svg, "<text x=\"%.0f\" y=\"%.0f\"%s>%s</text>\n", x, y, attributes, html.EscapeString(content))
	}
	const centred = ` text-anchor="middle"`
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" height="%[2]d" font-family="sans-serif" font-size="12" role="img">`, width, height)
	fmt.Fprintf(&svg, "\n<title>%s</title>\n<rect width=\"100%%\" height=\"100%%\" fill=\"#fff\"/>\n", html.EscapeString(c.Title))
	text(left, 20, ` font-weight="bold"`, c.Title)
	text((left+right)/2, height-12, centred, c.X.Label)
	text(-(top+bottom)/2, 16, centred+` transform="rotate(-90)"`, c.Y.Label)

	x, y := c.scale(c.X, left, right, func(p Point) float64 { return p.X }), c.scale(c.Y, bottom, top, func(p Point) float64 { return p.Y })
	for _, v := range x.ticks {
		fmt.Fprintf(&svg, "<path d=\"M%.0f %dV%d\" stroke=\"#ddd\"/>\n", x.at(v), top, bottom)
		text(x.at(v), bottom+16, centred, label(v))
	}
	for _, v := range y.ticks {
		fmt.Fprintf(&svg, "<path d=\"M%d %.0fH%d\" stroke=\"#ddd\"/>\n", left, y.at(v), right)
		text(left-6, y.at(v)+4, ` text-anchor="end"`, label(v))
	}
	// Colour-blind readers can tell these apart, and print keeps the dashes.
	colours, dashes := []string{"#0072b2", "#d55e00", "#009e73", "#000", "#cc79a7"}, []string{"none", "7 3", "2 3"}
	for i, s := range c.Series {
		keyX, keyY := float64(left+i%3*160), float64(38+i/3*17)
		text(keyX+30, keyY+4, "", s.Name)
		fmt.Fprintf(&svg, `<path fill="none" stroke-width="2" stroke="%s" stroke-dasharray="%s" d="M%.0f %.0fh24`, colours[i%len(colours)], dashes[i%len(dashes)], keyX, keyY)
		for j, p := range s.Points {
			fmt.Fprintf(&svg, c.stroke(j), x.at(p.X), y.at(p.Y))
		}
		svg.WriteString("\"/>\n")
	}
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}

func (c Chart) stroke(point int) string {
	if point == 0 {
		return "M%.1f %.1f"
	} else if c.Steps {
		return "H%.1fV%.1f"
	}
	return "L%.1f %.1f"
}

// scale runs from its first tick to its last.
type scale struct {
	ticks    []float64
	log      bool
	from, to float64 // pixels
}

func (c Chart) scale(axis Axis, from, to float64, value func(Point) float64) scale {
	least, most := math.Inf(1), 0.0
	for _, s := range c.Series {
		for _, p := range s.Points {
			least, most = min(least, value(p)), max(most, value(p))
		}
	}
	if most == 0 {
		least, most = 1, 1
	}
	s := scale{log: axis.Log, from: from, to: to}
	if axis.Log {
		first, last := math.Floor(math.Log10(least)+1e-9), math.Ceil(math.Log10(most)-1e-9)
		for power, step := first, max(1, math.Ceil((last-first)/8)); power < last+step || len(s.ticks) < 2; power += step {
			s.ticks = append(s.ticks, math.Pow(10, power))
		}
		return s
	}
	step := math.Pow(10, math.Floor(math.Log10(most/6)))
	for _, factor := range []float64{2, 2.5, 2} { // to 2, 5 and 10 times a power of ten
		if most/step > 6 {
			step *= factor
		}
	}
	for i := range 1 + int(math.Ceil(most/step-1e-9)) {
		s.ticks = append(s.ticks, float64(i)*step)
	}
	return s
}

func (s scale) at(v float64) float64 {
	first, last := s.ticks[0], s.ticks[len(s.ticks)-1]
	if s.log {
		v, first, last = math.Log(v), math.Log(first), math.Log(last)
	}
	return s.from + (s.to-s.from)*(v-first)/(last-first)
}

// label writes a long power of ten with its exponent raised.
func label(v float64) string {
	if power := math.Round(math.Log10(v)); math.Abs(power) >= 4 && v > 0 && math.Abs(math.Log10(v)-power) < 1e-9 {
		return "10" + strings.Map(func(r rune) rune {
			return []rune("⁻⁰¹²³⁴⁵⁶⁷⁸⁹")[strings.IndexRune("-0123456789", r)]
		}, strconv.Itoa(int(power)))
	}
	return strconv.FormatFloat(v, 'g', 6, 64)
}
